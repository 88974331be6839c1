"""One model, fitted to each of many responses, groups or windows."""
