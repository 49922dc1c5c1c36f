"""The bids-dcn and dcn commands: arguments, messages and exit codes."""
