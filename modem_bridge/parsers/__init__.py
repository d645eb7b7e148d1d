"""Pure parsers: what a modem or a tool printed in, link samples out. No identifier is kept."""
