"""Job-by-job simulation of a network's route and node queues under several dispatch policies."""
