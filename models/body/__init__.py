"""What observations and actions mean: spaces, calibration and the frame."""
