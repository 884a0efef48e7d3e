"""The closure: the fast scale's effect, learned once as polynomials of the slow state."""
