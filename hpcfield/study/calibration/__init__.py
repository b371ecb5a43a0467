"""`[calibration]`: updating the members of a study until they agree with measured heads and flows."""
