"""Requests to S3, through the botocore client that s3fs sets up, and what their failures mean."""

import asyncio
import errno
import re
import socket
from typing import Any

from s3fs import S3FileSystem

from fountain.storage.remote.client import Progress, Request, RetryingClient
from fountain.storage.remote.failures import (
    Archived,
    RemoteError,
    Throttled,
    Transient,
    causes,
    explain,
    http_failure,
    os_error,
)
from fountain.storage.remote.s3_account import s3fs_arguments
from fountain.text import show

_WIDTH = 32

# In these, {keys}, {endpoint} and {region} say where the account has that setting.
_REFUSALS = {
    "InvalidAccessKeyId": "the server does not know the access key; check {keys}",
    "SignatureDoesNotMatch": "the server refused the secret key; check {keys}",
    "AccessDenied": "access is denied; check {keys}, and the bucket's policy",
    "403": "access is denied; check {keys}, and the bucket's policy",
    "ExpiredToken": "the credentials have expired; renew them",
    "NoSuchBucket": "the bucket does not exist; check its name, or create it first",
    "InvalidBucketName": "that is not a valid name for a bucket",
    "InvalidPart": "the server refused the parts; if it wants equal ones, set FOUNTAIN_PART_SIZE",
    "PermanentRedirect": "the bucket is in another region; set {region}",
}
_LOCAL_FAULTS = {
    "NoCredentialsError": "no credentials were found; check {keys}",
    "PartialCredentialsError": "the credentials are incomplete; check {keys}",
    "ProfileNotFound": "the profile does not exist; check AWS_PROFILE",
    "ParamValidationError": "that is not a valid name for a bucket or an object",
    "UnicodeEncodeError": "an object's name must be valid UTF-8",
}
_THROTTLING_CODES = {"SlowDown", "SlowDownRead", "SlowDownWrite", "RequestLimitExceeded"}
_TRANSIENT_CODES = {
    "BadDigest",
    "ConditionalRequestConflict",
    "IncompleteBody",
    "InternalError",
    "RequestTimeout",
    "XAmzContentSHA256Mismatch",
}


class S3Api:
    """One account: the default one, or a profile. A key is `bucket/name`."""

    def __init__(self, profile: str | None) -> None:
        self._fs = S3FileSystem(**s3fs_arguments(profile, connections=_WIDTH + 1))
        self._settings = _where_settings_are(profile)
        self._connecting = asyncio.Lock()
        self._probed_bucket = ""
        self.client = RetryingClient(_WIDTH, self._probe, self._explain)

    async def _probe(self, progress: Progress) -> object:
        return await self.send("head_bucket", Bucket=self._probed_bucket)

    def split(self, key: str) -> tuple[str, str]:
        """Return a key's bucket and its name there."""
        if key.startswith("arn:"):
            bucket, name, _ = self._fs.split_path(key)
        else:
            bucket, _, name = key.partition("/")
        return bucket, name

    async def _botocore_client(self, bucket: str) -> Any:
        async with self._connecting:
            await self._fs.set_session()
        return await self._fs.get_s3(bucket)

    async def send(self, method: str, **arguments: Any) -> Any:
        """Call a method of the client once, adding the `s3_additional_kwargs` that it takes."""
        self._probed_bucket = arguments["Bucket"]
        client = await self._botocore_client(arguments["Bucket"])
        operation = client.meta.method_to_api_mapping[method]
        accepted = client.meta.service_model.operation_model(operation).input_shape.members
        for name, value in self._fs.s3_additional_kwargs.items():
            if name in accepted:
                arguments.setdefault(name, value)
        return await getattr(client, method)(**arguments)

    async def signs_bodies(self, key: str) -> bool:
        """Return True if every upload is covered by its signature, as it is without TLS."""
        client = await self._botocore_client(self.split(key)[0])
        return not client.meta.endpoint_url.startswith("https:")

    def request(self, method: str, key: str, **arguments: object) -> Request[Any]:
        """Return a request for a method that takes a bucket and a key."""
        bucket, name = self.split(key)
        return lambda progress: self.send(method, Bucket=bucket, Key=name, **arguments)

    def _explain(self, error: Exception) -> OSError:
        """Return a printable error: those of botocore quote the endpoint and the access key."""
        for cause in causes(error):
            response = getattr(cause, "response", None)
            if isinstance(response, dict) and "Error" in response:
                return self._refusal(response)
            if type(cause).__name__ in _LOCAL_FAULTS:
                return RemoteError(self._fill(_LOCAL_FAULTS[type(cause).__name__]))
            if isinstance(cause, socket.gaierror):
                return Transient(self._fill("the server's name is not known; check {endpoint}"))
            if isinstance(cause, OSError) and cause.errno == errno.ECONNREFUSED:
                advice = "cannot connect to the server; check that it runs at {endpoint}"
                return Transient(self._fill(advice))
        return explain(error, "botocore", "AWS_CA_BUNDLE")

    def _refusal(self, response: dict[str, Any]) -> OSError:
        code = re.sub(r"\W", "", str(response["Error"].get("Code")))[:60]
        status = response.get("ResponseMetadata", {}).get("HTTPStatusCode") or 0
        text = f"the server answered {code} (HTTP {status})"
        if code in _REFUSALS:
            return RemoteError(self._fill(_REFUSALS[code]))
        if code == "InvalidObjectState":
            return Archived("the object is archived; have the store restore it first")
        if code in _THROTTLING_CODES:
            return Throttled(text)
        if code in _TRANSIENT_CODES:
            return Transient(text)
        if status == 501:
            return os_error(errno.ENOSYS)
        return http_failure(status, text)

    def _fill(self, template: str) -> str:
        return template.format_map(self._settings)


def _where_settings_are(profile: str | None) -> dict[str, str]:
    if profile is None:
        return {
            "keys": "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE",
            "endpoint": "AWS_ENDPOINT_URL",
            "region": "AWS_DEFAULT_REGION",
        }
    names = {"keys": "keys", "endpoint": "endpoint_url", "region": "region"}
    return {setting: f"the {name} of profile {show(profile)}" for setting, name in names.items()}
