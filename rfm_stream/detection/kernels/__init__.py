"""The method, compiled. `judging` is the loop over keys and rows, and calls all the others."""
