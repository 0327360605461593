"""One analysis, in two passes: observe the members, then stream their state through the scheme's update."""
