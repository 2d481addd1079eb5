"""The names and units on users' data: every entry point asks here, so that each is honoured or refused alike."""
