"""Where fountain keeps what it remembers between runs."""


def state_folder() -> str:
    """Return the user's state folder for fountain, which may not exist yet."""
    import platformdirs  # for start-up time

    return platformdirs.user_state_dir("fountain", appauthor=False)
