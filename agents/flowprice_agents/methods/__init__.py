"""Each method's round as its three kinds of agent play it, from the first price to the commit."""
