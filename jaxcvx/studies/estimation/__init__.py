"""Performance estimation: the exact worst case of a method over a class of functions.

`probe` runs the method on symbolic gradients, `program` states the semidefinite program, `sdp` solves
it, and `interpolants` turns its solution into a function. `worst_case` joins the four.
"""
