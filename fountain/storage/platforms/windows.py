"""Windows. The names of the constants are those of Microsoft's documentation."""

import ctypes
import errno
import os
import re
import signal
import stat
import struct
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from ctypes import byref, c_void_p
from ctypes.wintypes import BOOL, DWORD, HANDLE
from functools import partial
from typing import Any

from fountain.errors import UsageError
from fountain.format.packet import Buffer
from fountain.storage.platforms.interface import UNSUPPORTED, File, Path, System
from fountain.text import show

assert sys.platform == "win32"
import msvcrt  # noqa: E402

_GENERIC_READ, _GENERIC_WRITE, _DELETE = 0x80000000, 0x40000000, 0x10000
_FILE_READ_ATTRIBUTES, _FILE_WRITE_ATTRIBUTES = 0x80, 0x100
_FILE_SHARE_WRITE, _FILE_SHARE_ALL = 2, 7
_CREATE_NEW, _OPEN_EXISTING, _OPEN_ALWAYS = 1, 3, 4
_NO_BUFFERING, _BACKUP_SEMANTICS, _OPEN_REPARSE_POINT = 0x20000000, 0x2000000, 0x200000
_BASIC_INFO, _STANDARD_INFO, _END_OF_FILE_INFO, _REMOTE_INFO, _RENAME_INFO_EX = 0, 1, 6, 13, 22
_RENAME_OVER_OPEN_OR_READ_ONLY = 0x1 | 0x2 | 0x40
_SET_SPARSE, _SET_ZERO_DATA, _QUERY_ALLOCATED_RANGES = 0x900C4, 0x980C8, 0x940CF
_THREAD_TERMINATE = 1
_ACCESS_DENIED, _SHARING_VIOLATION, _ALREADY_EXISTS, _MORE_DATA = 5, 32, 183, 234
_BROKEN_PIPE, _NO_DATA = 109, 232
_BAD_MEDIUM = (23, 27, 30, 323, 483, 1117, 1392)
"""Errors of checksums, sectors and devices, which Python would call EACCES or EINVAL."""
_INVALID_HANDLE = HANDLE(-1).value

_BASIC = struct.Struct("4qI4x")
"""FILE_BASIC_INFO: created, accessed, written, changed, and attributes. Writing 0 keeps one."""
_TICKS_BEFORE_1970 = 116444736 * 10**9
_LONGEST_TRANSFER = 1 << 30
_POLL_SECONDS = 0.01
_PATIENCE_SECONDS = 2
_HANDLING_SECONDS, _ENDING_SECONDS = 0.25, 4
_POSITIONS = [threading.Lock() for _ in range(64)]
"""Every read and write moves a handle's position, so each descriptor takes one of these."""

_kernel = ctypes.WinDLL("kernel32", use_last_error=True)
for _name in ("CreateFileW", "ReOpenFile", "CreateEventW", "OpenProcess", "OpenThread"):
    getattr(_kernel, _name).restype = HANDLE


def _failure(path: Path | None = None) -> OSError:
    """Return the error of the last call."""
    code = ctypes.get_last_error()
    text = ctypes.FormatError(code).strip().rstrip(".")
    return OSError(errno.EIO, text, path) if code in _BAD_MEDIUM else OSError(0, text, path, code)


def _create(
    path: Path, access: int, how: int = _OPEN_EXISTING, flags: int = 0, share: int = _FILE_SHARE_ALL
) -> int:
    """Return a handle of a file or a folder."""
    name, flags = os.fsdecode(path), flags | _BACKUP_SEMANTICS
    if "\0" in name:
        raise ValueError("embedded null character")
    handle: int = _kernel.CreateFileW(name, DWORD(access), share, None, how, DWORD(flags), None)
    if handle == _INVALID_HANDLE:
        raise _failure(path)
    return handle


def _require_literal(path: str) -> None:
    """Raise if Windows would open something else, as `x` for `x.` or a device for `aux.c`.

    Other systems can leave such names in a folder.
    """
    name, meant = os.path.basename(path), os.path.abspath(path)
    is_another = os.path.basename(meant) not in (name, "") or not name.strip(". ")
    if name not in ("", ".", "..") and is_another:
        raise OSError(errno.EINVAL, "Windows takes this name for another", path)
    if meant.startswith("\\\\.\\") and not path.startswith("\\\\.\\"):
        raise OSError(errno.EINVAL, "Windows takes this name for a device", path)


def _of(fd: int) -> HANDLE:
    return HANDLE(msvcrt.get_osfhandle(fd))


@contextmanager
def _handle(file: File, access: int, follow: bool = True) -> Iterator[HANDLE]:
    """Yield a descriptor's handle, or a new one for a path."""
    if isinstance(file, int):
        yield _of(file)
        return
    handle = HANDLE(_create(file, access, flags=0 if follow else _OPEN_REPARSE_POINT))
    try:
        yield handle
    finally:
        _kernel.CloseHandle(handle)


def _get(handle: HANDLE, kind: int, size: int) -> bytes:
    facts = ctypes.create_string_buffer(size)
    if not _kernel.GetFileInformationByHandleEx(handle, kind, facts, size):
        raise _failure()
    return facts.raw


def _set(handle: HANDLE, kind: int, facts: bytes) -> None:
    if not _kernel.SetFileInformationByHandle(handle, kind, facts, len(facts)):
        raise _failure()


def _control(fd: int, code: int, given: bytes | None = None, room: int = 0) -> bytes | None:
    """Return the answer to a request to the file system, or None if it failed."""
    answer, count = ctypes.create_string_buffer(room) if room else None, DWORD()
    arguments = given, len(given or b""), answer, room, byref(count), None
    if _kernel.DeviceIoControl(_of(fd), code, *arguments) or ctypes.get_last_error() == _MORE_DATA:
        return answer.raw[: count.value] if answer else b""
    return None


@contextmanager
def _at(fd: int, offset: int) -> Iterator[None]:
    with _POSITIONS[fd % len(_POSITIONS)]:
        position = os.lseek(fd, 0, os.SEEK_CUR)
        os.lseek(fd, offset, os.SEEK_SET)
        try:
            yield
        finally:
            os.lseek(fd, position, os.SEEK_SET)


def _patiently(call: Callable[..., None], *paths: Path) -> None:
    """Rename or delete. Virus scanners and indexers hold a new file open for a moment."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while True:
        try:
            return call(*paths)
        except PermissionError:
            if time.monotonic() > deadline:
                raise
        time.sleep(_POLL_SECONDS)


@ctypes.WINFUNCTYPE(BOOL, DWORD)  # type: ignore[untyped-decorator]
def _on_console_event(event: int) -> bool:
    """Raise the signal for Ctrl-C, Ctrl-Break or a closed window. It runs in a thread of its own.

    Python's handler runs in the main thread, which no signal wakes. So the reads and writes that
    it may wait for are cancelled, and if that does not help, the process ends as by a kill.
    """
    number = signal.SIGINT if event == signal.CTRL_C_EVENT else signal.SIGBREAK
    if not callable(handler := signal.getsignal(number)):
        return False
    signal.raise_signal(number)
    time.sleep(_HANDLING_SECONDS)
    if signal.getsignal(number) is handler:  # one that has run has set another
        for thread in threading.enumerate():
            handle = HANDLE(_kernel.OpenThread(_THREAD_TERMINATE, False, thread.native_id or 0))
            _kernel.CancelSynchronousIo(handle)
            _kernel.CloseHandle(handle)
    time.sleep(_ENDING_SECONDS)  # after a closed window, returning would end the process
    if signal.getsignal(number) is handler:
        os._exit(128 + number)
    return True


class Windows(System):
    settings_folder = os.environ.get("PROGRAMDATA", r"C:\ProgramData")
    stopping_signals = (signal.SIGINT, signal.SIGTERM, signal.SIGBREAK)
    output_encoding = "utf-8"  # the old code pages, which Python would take, lack most letters
    has_modes = mounts_on_folders = False
    has_windows_names = True

    def open(
        self,
        path: Path,
        flags: int,
        mode: int = 0o666,
        *,
        follow: bool = True,
        dir_fd: int | None = None,
    ) -> int:
        # OPEN_REPARSE_POINT would also open the stub of a deduplicated or cloud file.
        if not follow and not flags & os.O_EXCL and self.is_link(path):
            raise OSError(errno.ELOOP, "it is a link", path)
        access = 0 if flags & os.O_WRONLY else _GENERIC_READ
        access |= _GENERIC_WRITE if flags & (os.O_WRONLY | os.O_RDWR) else 0
        if flags & os.O_EXCL:
            handle = _create(path, access, _CREATE_NEW, _OPEN_REPARSE_POINT)
        else:
            handle = _create(path, access, _OPEN_ALWAYS if flags & os.O_CREAT else _OPEN_EXISTING)
        fd = self._descriptor(handle, flags & os.O_APPEND)
        if flags & os.O_TRUNC:
            os.ftruncate(fd, 0)
        return fd

    def _descriptor(self, handle: int, flags: int = 0) -> int:
        try:
            return msvcrt.open_osfhandle(handle, flags | os.O_NOINHERIT)
        except OSError:
            _kernel.CloseHandle(HANDLE(handle))
            raise

    def read_at(self, fd: int, size: int, offset: int) -> bytes:
        buffer = memoryview(bytearray(size))
        return bytes(buffer[: self.read_into(fd, [buffer], offset)])

    def read_into(self, fd: int, buffers: Sequence[memoryview], offset: int) -> int:
        handle, total, count = _of(fd), 0, DWORD()
        with _at(fd, offset):
            for buffer in filter(None, buffers):
                start = byref(ctypes.c_char.from_buffer(buffer))
                size = min(buffer.nbytes, _LONGEST_TRANSFER)
                if not _kernel.ReadFile(handle, start, size, byref(count), None):
                    raise _failure()
                total += count.value
                if count.value < buffer.nbytes:
                    break
        return total

    def write_some(self, fd: int, buffers: Sequence[Buffer]) -> int:
        with _POSITIONS[fd % len(_POSITIONS)]:
            return os.write(fd, buffers[0] if len(buffers) == 1 else b"".join(buffers))

    def write_some_at(self, fd: int, data: Buffer, offset: int) -> int:
        with _at(fd, offset):
            return os.write(fd, data)

    def wait_for(self, fd: int, seconds: float, writing: bool = False) -> bool:
        """Only a pipe can be asked, and only for bytes to read. Anything else is ready."""
        deadline, waiting = time.monotonic() + seconds, DWORD()
        while _kernel.PeekNamedPipe(_of(fd), None, 0, None, byref(waiting), None):
            if waiting.value or writing:
                break
            if (left := deadline - time.monotonic()) <= 0:
                return False
            time.sleep(min(left, _POLL_SECONDS))
        return True

    def is_broken_pipe(self, error: Exception, fd: int) -> bool:
        """The C runtime calls that an invalid argument, so the pipe is asked."""
        if isinstance(error, OSError) and error.errno == errno.EINVAL:
            with suppress(OSError):
                failed = not _kernel.WriteFile(_of(fd), b"", 0, byref(DWORD()), None)
                return failed and ctypes.get_last_error() in (_BROKEN_PIPE, _NO_DATA)
        return isinstance(error, BrokenPipeError)

    def is_terminal(self, fd: int) -> bool:
        return os.isatty(fd) and bool(_kernel.GetConsoleMode(_of(fd), byref(DWORD())))

    def status(
        self, file: File, *, follow: bool = True, dir_fd: int | None = None
    ) -> os.stat_result:
        if not (follow or isinstance(file, int)):
            _require_literal(os.fsdecode(file))
        status = os.stat(file, follow_symlinks=follow)
        changed_ns = status.st_mtime_ns  # FAT has no other
        if stat.S_IFMT(status.st_mode) not in (stat.S_IFIFO, stat.S_IFCHR):
            with suppress(OSError), _handle(file, _FILE_READ_ATTRIBUTES, follow) as handle:
                if ticks := _BASIC.unpack(_get(handle, _BASIC_INFO, _BASIC.size))[3]:
                    changed_ns = 100 * (ticks - _TICKS_BEFORE_1970)
        # Python lets everybody write, and takes some endings of a name for the right to execute.
        kind = stat.S_IFMT(status.st_mode)
        mode = kind | (0o755 if kind == stat.S_IFDIR else status.st_mode & 0o644)
        if kind == stat.S_IFLNK or status.st_reparse_tag == stat.IO_REPARSE_TAG_MOUNT_POINT:
            mode = stat.S_IFLNK | 0o777
        parts: Any = status.__reduce__()[1]
        named = {**parts[1], "st_ctime": changed_ns / 1e9, "st_ctime_ns": changed_ns}
        return os.stat_result((mode, *parts[0][1:9], changed_ns // 10**9), named)

    def keeps_change_times(self, path: Path) -> bool:
        """A share calls itself NTFS, whatever lies behind it."""
        kind, facts = ctypes.create_unicode_buffer(64), ctypes.create_string_buffer(116)
        with suppress(OSError), _handle(path, _FILE_READ_ATTRIBUTES) as handle:
            if not _kernel.GetFileInformationByHandleEx(handle, _REMOTE_INFO, facts, len(facts)):
                _kernel.GetVolumeInformationByHandleW(handle, None, 0, None, None, None, kind, 64)
        return kind.value in ("NTFS", "ReFS")

    def set_mode(self, file: File, mode: int) -> None:
        with _handle(file, _FILE_READ_ATTRIBUTES | _FILE_WRITE_ATTRIBUTES) as handle:
            old = _BASIC.unpack(_get(handle, _BASIC_INFO, _BASIC.size))[4]
            new = old & ~stat.FILE_ATTRIBUTE_READONLY & ~stat.FILE_ATTRIBUTE_NORMAL
            new |= 0 if mode & stat.S_IWUSR else stat.FILE_ATTRIBUTE_READONLY
            if not old & stat.FILE_ATTRIBUTE_DIRECTORY:  # there, the attribute means another thing
                facts = _BASIC.pack(0, 0, 0, 0, new or stat.FILE_ATTRIBUTE_NORMAL)
                _set(handle, _BASIC_INFO, facts)

    def set_time(
        self, file: File, mtime_ns: int, *, follow: bool = True, dir_fd: int | None = None
    ) -> None:
        ticks = mtime_ns // 100 + _TICKS_BEFORE_1970
        if not 0 < ticks < 1 << 63:
            raise OverflowError("Windows has no such time")
        with _handle(file, _FILE_WRITE_ATTRIBUTES, follow) as handle:
            _set(handle, _BASIC_INFO, _BASIC.pack(0, ticks, ticks, 0, 0))

    def is_private(self, path: str, status: os.stat_result) -> bool:
        """The owner may be a group of the user's: the administrators, or on FAT everybody."""
        security, owner, whole, is_member = (
            ctypes.WinDLL("advapi32"),
            c_void_p(),
            c_void_p(),
            BOOL(),
        )
        file_object = owner_information = token_user = 1
        wanted = file_object, owner_information, byref(owner), None, None, None, byref(whole)
        if security.GetNamedSecurityInfoW(path, *wanted):
            return False
        own_token, user = HANDLE(-4), (c_void_p * 32)()
        is_ours = not owner or (
            security.GetTokenInformation(own_token, token_user, user, 256, byref(DWORD()))
            and security.EqualSid(owner, c_void_p(user[0]))
        )
        is_ours = is_ours or (
            security.CheckTokenMembership(None, owner, byref(is_member)) and is_member
        )
        _kernel.LocalFree(whole)
        return bool(is_ours)

    def is_open_for_writing(self, path: str) -> bool | None:
        try:
            handle = _create(path, _GENERIC_READ, share=_FILE_SHARE_ALL & ~_FILE_SHARE_WRITE)
        except OSError as error:
            return True if error.winerror == _SHARING_VIOLATION else None
        _kernel.CloseHandle(HANDLE(handle))
        return False

    def needs_direct_reads(self, path: Path, device: int) -> bool:
        return True  # no call drops a file from the cache

    def reopen_direct(self, fd: int) -> int | None:
        handle = _kernel.ReOpenFile(_of(fd), DWORD(_GENERIC_READ), _FILE_SHARE_ALL, _NO_BUFFERING)
        return None if handle == _INVALID_HANDLE else self._descriptor(handle)

    def sync_folder(self, path: str) -> None:
        try:
            fd = self.open(path or ".", os.O_WRONLY)
        except OSError:
            return
        try:
            self.full_sync(fd)
        except OSError as error:
            if error.errno not in UNSUPPORTED | {errno.EBADF}:  # as FAT and shares say
                raise
        finally:
            os.close(fd)

    def rename_new(
        self, old: Path, new: Path, *, src_dir_fd: int | None = None, dst_dir_fd: int | None = None
    ) -> None:
        _patiently(os.rename, old, new)

    def replace(
        self, old: Path, new: Path, *, src_dir_fd: int | None = None, dst_dir_fd: int | None = None
    ) -> None:
        _patiently(self._try_replace, old, new)

    def _try_replace(self, old: Path, new: Path) -> None:
        """Only NTFS replaces an open or read-only file in one step. Elsewhere, it moves aside."""
        with suppress(PermissionError):
            return os.replace(old, new)
        if stat.S_ISDIR(self.status(new, follow=False).st_mode):
            raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), new)
        target = os.path.abspath(os.fsdecode(new))
        name = target.encode("utf-16-le", "surrogatepass")
        facts = struct.pack("IPI", _RENAME_OVER_OPEN_OR_READ_ONLY, 0, len(name)) + name + bytes(4)
        with _handle(old, _DELETE, follow=False) as handle, suppress(OSError):
            return _set(handle, _RENAME_INFO_EX, facts)
        aside = os.path.join(os.path.dirname(target), f"{os.urandom(8).hex()}.replaced")
        os.rename(new, aside)
        try:
            os.rename(old, new)
        except BaseException:
            self.rename_new(aside, new)
            raise
        with suppress(OSError):
            self.remove(aside)

    def remove(self, path: Path, *, dir_fd: int | None = None) -> None:
        mode = self.status(path, follow=False).st_mode
        if stat.S_ISDIR(mode):
            raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), path)
        if not mode & stat.S_IWUSR:
            self.set_mode(path, 0o644)
        _patiently(os.unlink, path)

    def link(
        self, old: Path, new: Path, *, src_dir_fd: int | None = None, dst_dir_fd: int | None = None
    ) -> None:
        os.link(old, new)

    def make_link(self, target: bytes, path: Path, *, dir_fd: int | None = None) -> None:
        try:
            os.symlink(target.replace(b"/", b"\\"), os.fsencode(path))
            os.lstat(path)  # Wine reports success, and makes nothing
        except FileExistsError:
            raise
        except (OSError, ValueError):
            cause = "Windows made no link; that takes Developer Mode or an administrator"
            raise OSError(errno.EPERM, cause, path) from None

    def read_link(self, path: Path, *, dir_fd: int | None = None) -> bytes:
        return os.fsencode(self.plain_path(os.readlink(os.fsdecode(path))).replace("\\", "/"))

    def _try_lock(self, path: str) -> Callable[[], object] | None:
        """The lock is a named event, which lasts while it is open. So it holds on one machine.

        A folder takes no lock of bytes, and one on a file would keep it from being replaced.
        """
        status = os.stat(path)
        name = rf"Global\fountain-{status.st_dev}-{status.st_ino}"
        ctypes.set_last_error(0)
        event = HANDLE(_kernel.CreateEventW(None, False, False, name))
        if ctypes.get_last_error() in (_ALREADY_EXISTS, _ACCESS_DENIED):
            _kernel.CloseHandle(event)
            raise BlockingIOError(errno.EAGAIN, "it is locked", path)
        return partial(_kernel.CloseHandle, event) if event else None

    def data_extents(self, fd: int, size: int) -> Iterator[tuple[int, int]]:
        position = 0
        while position < size:
            wanted = struct.pack("qq", position, size - position)
            found = _control(fd, _QUERY_ALLOCATED_RANGES, wanted, room=1 << 12)
            if found == b"":
                return
            for start, length in struct.iter_unpack("qq", found or wanted):
                yield max(start, position), (position := min(start + length, size))

    def append_hole(self, fd: int, size: int) -> bool:
        if _control(fd, _SET_SPARSE) is None:
            return False
        end = os.lseek(fd, 0, os.SEEK_CUR) + size
        _set(_of(fd), _END_OF_FILE_INFO, struct.pack("q", end))  # os.ftruncate would write zeros
        os.lseek(fd, end, os.SEEK_SET)
        return True

    def punch_hole(self, fd: int, offset: int, size: int) -> bool:
        extent = struct.pack("qq", offset, offset + size)
        return _control(fd, _SET_SPARSE) == b"" and _control(fd, _SET_ZERO_DATA, extent) == b""

    def allocated(self, fd: int) -> int:
        return int.from_bytes(_get(_of(fd), _STANDARD_INFO, 24)[:8], "little")

    def free_space(self, folder: str) -> int | None:
        free, name = ctypes.c_uint64(), os.path.join(os.path.abspath(folder), "")
        if not _kernel.GetDiskFreeSpaceExW(name, byref(free), None, None):
            raise _failure(folder)
        return free.value

    def let_signals_interrupt(self) -> None:
        _kernel.SetConsoleCtrlHandler(_on_console_event, True)

    def is_running(self, process: int) -> bool:
        query_limited_information, no_such_process = 0x1000, 87
        handle = HANDLE(_kernel.OpenProcess(query_limited_information, False, process))
        if not handle:
            return ctypes.get_last_error() != no_such_process
        code = DWORD(still_active := 259)
        _kernel.GetExitCodeProcess(handle, byref(code))
        _kernel.CloseHandle(handle)
        return code.value == still_active

    def shell_command(self, line: str) -> list[str] | str:
        if "|" in re.sub(r'"[^"]*"|\^.|\|\|', "", line):
            raise UsageError(
                "cmd.exe hides a failure inside a pipeline, so its output could be cut short; "
                "run one program, or a script that fails when a step does"
            )
        return f'"{os.environ.get("COMSPEC", "cmd.exe")}" /d /s /c "{line}"'

    def shell_word(self, text: str) -> str:
        """cmd.exe has only double quotes. What PowerShell would act on in them is escaped."""
        if re.fullmatch(r"[\w.:/\\+-]+", text):
            return text
        escaped = re.sub("[`$\u201c-\u201e]", r"`\g<0>", show(text)).replace('"', '""')
        return '"{}"'.format(re.sub(r"\\$", "/", escaped))  # a last \ would escape the quote

    def plain_path(self, text: str) -> str:
        return re.sub(r"^\\\\\?\\(?=.:)|(?<=^\\\\)\?\\UNC\\", "", text)  # the mark of a long path

    def expand_pattern(self, text: str) -> list[str]:
        if "://" in text or not re.search(r"[*?]", text):
            return [text]
        from glob import glob

        return sorted(glob(text.replace("[", "[[]"))) or [text]

    def open_file_limit(self) -> int:
        return 8192  # the descriptors of the C runtime

    def lift_limits(self) -> None:
        """Take paths of over 260 characters, as if LongPathsEnabled were set. Go does the same."""
        if sys.getwindowsversion().build >= 15063:
            environment_block = ctypes.WinDLL("ntdll").RtlGetCurrentPeb
            environment_block.restype = c_void_p
            is_long_path_aware = 0x80
            ctypes.c_uint8.from_address(environment_block() + 3).value |= is_long_path_aware
