"""Ways to hold runs out, their scores, and the calibration that follows from them."""
