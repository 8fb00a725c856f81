"""What a report says about each kind of document: a verdict, facts, charts and tables."""
