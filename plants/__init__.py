"""The benchmark plants. Each module defines `problem` and `scenario`, as a user's file would."""
