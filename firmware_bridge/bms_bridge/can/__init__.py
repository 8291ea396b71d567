"""CAN frames to signals and back, and logs of frames."""
