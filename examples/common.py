"""The command line and the figure files that the examples share."""

import argparse
import logging
import warnings
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import torch
from matplotlib.figure import Figure


def arguments(description: str | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a short run with rough results")
    parser.add_argument("--output", type=Path, default=Path("figures"), help="where pictures go")
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--seed", type=int, default=0, help="for PyTorch's random numbers")
    options = parser.parse_args()
    torch.manual_seed(options.seed)
    torch.set_num_threads(1)  # these models are too small to gain from more
    return options


def save(figure: Figure, folder: Path, name: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / name, dpi=100)
    plt.close(figure)
    print(f"Wrote {folder / name}")


def quiet_trainer(device: torch.device, **settings: Any) -> Any:
    """A Lightning trainer on one device that prints and stores nothing."""
    import lightning

    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", module="lightning")
    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    settings |= dict.fromkeys(quiet, False)
    return lightning.Trainer(accelerator=device.type, devices=1, **settings)
