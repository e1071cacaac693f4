"""A built solver as a ROS 2 node."""
