"""The keys and the endpoint of an S3 account, as arguments for s3fs."""

import os
from typing import Any

import fsspec
from botocore.exceptions import BotoCoreError, ProfileNotFound
from botocore.session import Session

from fountain.errors import UsageError
from fountain.text import show

_ACCOUNT_ARGUMENTS = ("key", "secret", "token", "username", "password", "endpoint_url")
_CHECKSUM_SETTINGS = ("request_checksum_calculation", "response_checksum_validation")
_NEVER = 3600


def s3fs_arguments(profile: str | None, connections: int) -> dict[str, Any]:
    """Return the arguments for the default account, or for a profile of the AWS config files.

    A profile's keys, endpoint and region come before the AWS_ variables and fsspec's settings,
    which belong to the default account.
    """
    settings = _profile_settings(profile)
    config = {
        # Stores other than Amazon's reject or mishandle botocore's optional checksums. Packets
        # have CRCs, and an upload is covered by its signature or by Content-MD5.
        **{
            name: "when_required"
            for name in _CHECKSUM_SETTINGS
            if name not in settings and f"AWS_{name.upper()}" not in os.environ
        },
        **_fsspec_settings().get("config_kwargs", {}),
        # Retries and timeouts are left to RetryingClient.
        "retries": {"total_max_attempts": 1},
        "connect_timeout": _NEVER,
        "read_timeout": _NEVER,
        "max_pool_connections": connections,
    }
    arguments: dict[str, Any] = {"config_kwargs": config, "skip_instance_cache": True}
    client = _fsspec_settings().get("client_kwargs", {})
    if profile is not None:
        arguments.update(dict.fromkeys(_ACCOUNT_ARGUMENTS), anon=False, profile=profile)
        arguments["endpoint_url"] = settings.get("endpoint_url")
        client = {"region_name": settings.get("region"), "verify": settings.get("ca_bundle")}
    # Each of these may name the certificates to trust. A false or empty one would trust any.
    bundles = client.get("verify"), os.environ.get("AWS_CA_BUNDLE"), settings.get("ca_bundle")
    verify = next(filter(None, bundles), os.environ.get("REQUESTS_CA_BUNDLE") or True)
    arguments["client_kwargs"] = {**client, "verify": verify}
    return arguments


def endpoint(profile: str | None) -> str:
    """Return the server that an account uses, or an empty string for Amazon's."""
    own = _profile_settings(profile).get("endpoint_url")
    from_variables = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
    if profile is not None:
        choices = [own, from_variables]
    else:
        settings = _fsspec_settings()
        from_fsspec = settings.get("client_kwargs", {}).get("endpoint_url")
        choices = [settings.get("endpoint_url"), from_fsspec, from_variables, own]
    return next(filter(None, choices), "").lower().rstrip("/")


def _fsspec_settings() -> dict[str, Any]:
    return {**fsspec.config.conf.get("s3", {}), **fsspec.config.conf.get("s3a", {})}


def _profile_settings(profile: str | None) -> dict[str, Any]:
    """Return a profile's settings, with those of its `services` section for S3 on top."""
    session = Session(profile=profile)
    try:
        settings = session.get_scoped_config()
    except BotoCoreError as error:
        if profile is None:
            return {}  # the first request meets the same error, and reports it
        if isinstance(error, ProfileNotFound):
            raise UsageError(
                "there is no profile {name} in ~/.aws/config or ~/.aws/credentials",
                name=show(profile),
            ) from None
        raise UsageError("the AWS config files cannot be parsed") from None
    services = session.full_config.get("services", {}).get(settings.get("services"), {})
    for_s3 = services.get("s3")
    return {**settings, **(for_s3 if isinstance(for_s3, dict) else {})}
