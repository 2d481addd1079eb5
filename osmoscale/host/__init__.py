"""What every layer asks of the machine that it runs on: files, the terminal, signals and the environment."""
