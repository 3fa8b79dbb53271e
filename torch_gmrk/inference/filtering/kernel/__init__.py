"""The filter as one native kernel, traced from the same pure functions as the eager one."""
