"""Where fountain keeps what it remembers between runs."""

import os


def state_folder() -> str:
    """Return the user's state folder for fountain, which may not exist yet."""
    if os.path.isabs(chosen := os.environ.get("XDG_STATE_HOME", "")):  # on every system
        return os.path.join(chosen, "fountain")
    import platformdirs  # for start-up time

    return platformdirs.user_state_dir("fountain", appauthor=False)
