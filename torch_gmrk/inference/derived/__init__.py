"""Error bars on quantities that are derived from solutions."""
