"""Reading a MODFLOW 6 simulation."""
