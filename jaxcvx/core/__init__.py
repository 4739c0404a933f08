"""The pytree base, tree algebra, `Function`, `Method`, `Solution` and the loop."""
