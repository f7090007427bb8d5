"""Where fountain keeps what it remembers between runs."""

import platformdirs


def state_folder() -> str:
    """Return the user's state folder for fountain, which may not exist yet."""
    return platformdirs.user_state_dir("fountain", appauthor=False)
