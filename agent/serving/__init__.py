"""Sessions, report cleaning, the decision and the gRPC front end."""
