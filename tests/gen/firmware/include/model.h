#error "The solver has a header of this name, and must not take the firmware's."
