"""Interior-point methods: for conic programs, and for smooth convex constraints."""
