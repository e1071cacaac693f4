"""What a controller takes of a board: flash, RAM, stack, and instructions under emulation."""
