"""The Linkwise daemon and its command line. Programs talk to it through agent.client."""
