"""From one step to the next: grids, explicit and implicit steps, and the control of their size."""
