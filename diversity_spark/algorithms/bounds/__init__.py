"""Upper bounds on the best value of any k rows, each with its proof."""
