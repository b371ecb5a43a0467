"""An iterative ensemble smoother, which makes fields honour measured heads and flows."""
