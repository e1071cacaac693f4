"""The sources of the acados back end, written by acados_template."""
