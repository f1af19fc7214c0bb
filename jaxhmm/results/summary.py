def summarise(fit): return repr(fit)
