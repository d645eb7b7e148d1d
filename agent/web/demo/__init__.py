"""A generated video, served through a link that a trace paces, with a page that plays it."""
