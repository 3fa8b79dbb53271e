"""The loops of a kernel, around the same steps and step control as an eager solve."""
