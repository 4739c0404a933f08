"""Line searches: step rules that test each trial, and may ask for a shorter or a longer one."""
