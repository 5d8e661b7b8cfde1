"""What is known of a potential before its data is seen."""
