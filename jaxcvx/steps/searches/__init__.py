"""Line searches: step rules that judge each trial, and may ask for a shorter or a longer one."""
