"""All wording of results, as text and HTML. It reads what was found, and solves nothing."""
