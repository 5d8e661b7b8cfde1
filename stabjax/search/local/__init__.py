"""Local methods. Each improves one start; the round maps it over all of them."""
