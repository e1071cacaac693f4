def acados_sources(d): return {}
