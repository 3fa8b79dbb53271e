"""The loop over steps inside one graph, through `torch.while_loop`."""
