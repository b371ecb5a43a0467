"""Flow that changes in time: storage, periods, and the steps through them."""
