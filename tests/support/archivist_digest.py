"""The format's two checks in plain Python: CRC-32C, and XXH3-128 with seed 0.

XXH3 follows doc/xxhash_spec.md of Yann Collet's xxHash, which is the source of its constants.
"""

M32 = 2**32 - 1
M64 = 2**64 - 1

P32_1, P32_2, P32_3 = 0x9E3779B1, 0x85EBCA77, 0xC2B2AE3D
P64_1, P64_2, P64_3 = 0x9E3779B185EBCA87, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9
P64_4, P64_5 = 0x85EBCA77C2B2AE63, 0x27D4EB2F165667C5
MX_1, MX_2 = 0x165667919E3779F9, 0x9FB21C651E98DF25

SECRET = bytes.fromhex(
    "b8fe6c3923a44bbe7c01812cf721ad1cded46de9839097db7240a4a4b7b3671f"
    "cb79e64eccc0e578825ad07dccff7221b8084674f743248ee03590e6813a264c"
    "3c2852bb91c300cb88d0658b1b532ea371644897a20df94e3819ef46a9deacd8"
    "a8fa763fe39c343ff9dcbbc7c70b4f1d8a51e04bcdb45931c89f7ec9d9787364"
    "eac5ac8334d3ebc3c581a0fffa1363eb170ddd51b7f0da49d316552629d4689e"
    "2b16be587d47a1fc8ff8b8d17ad031ce45cb3a8f95160428afd7fbcabb4b407e"
)


def _crc_of_byte(register):
    for _ in range(8):
        register = (register >> 1) ^ (0x82F63B78 if register & 1 else 0)
    return register


CRC_TABLE = [_crc_of_byte(byte) for byte in range(256)]


def crc(data: bytes) -> int:
    register = M32
    for byte in data:
        register = (register >> 8) ^ CRC_TABLE[(register ^ byte) & 255]
    return register ^ M32


def digest(data: bytes) -> bytes:
    """Return XXH3-128 of `data`, most significant byte first."""
    methods = [(0, _empty), (3, _up_to_3), (8, _up_to_8), (16, _up_to_16), (240, _up_to_240)]
    method = next((method for most, method in methods if len(data) <= most), _long)
    high, low = method(data)
    return (high & M64).to_bytes(8, "big") + (low & M64).to_bytes(8, "big")


def _word(data, at, size=8):
    return int.from_bytes(data[at : at + size], "little")


def _key(at, size=8):
    """XOR two neighbouring words of the secret."""
    return _word(SECRET, at, size) ^ _word(SECRET, at + size, size)


def _reversed(value, size):
    return int.from_bytes(value.to_bytes(size, "little"), "big")


def _stir(value, *steps):
    """Take `steps` in turn as a shift to XOR in and a factor to multiply by, modulo 2^64."""
    value &= M64
    for place, step in enumerate(steps):
        value = value * step & M64 if place % 2 else value ^ (value >> step)
    return value


def _avalanche(value):
    return _stir(value, 37, MX_1, 32)


def _avalanche_xxh64(value):
    return _stir(value, 33, P64_2, 29, P64_3, 32)


def _fold(first, second, key_at):
    """Multiply two keyed words, and XOR the halves of the product."""
    product = (first ^ _word(SECRET, key_at)) * (second ^ _word(SECRET, key_at + 8))
    return (product >> 64) ^ (product & M64)


def _empty(_data):
    return _avalanche_xxh64(_key(80)), _avalanche_xxh64(_key(64))


def _up_to_3(data):
    low = _word(bytes([data[-1], len(data), data[0], data[len(data) // 2]]), 0)
    high = _reversed(low, 4)
    high = (high << 13 | high >> 19) & M32
    return _avalanche_xxh64(high ^ _key(8, 4)), _avalanche_xxh64(low ^ _key(0, 4))


def _up_to_8(data):
    keyed = _word(data[:4] + data[-4:], 0) ^ _key(16)
    high, low = divmod(keyed * (P64_1 + 4 * len(data)), 2**64)
    high = (high + 2 * low) & M64
    return _avalanche(high), _stir(low ^ (high >> 3), 35, MX_2, 28)


def _up_to_16(data):
    first, last = _word(data, 0), _word(data, len(data) - 8)
    high, low = divmod((first ^ last ^ _key(32)) * P64_1, 2**64)
    last ^= _key(48)
    high = (high + last + (last & M32) * (P32_2 - 1)) & M64
    low = ((low + ((len(data) - 1) << 54)) & M64) ^ _reversed(high, 8)
    product = (high << 64 | low) * P64_2
    return _avalanche(product >> 64), _avalanche(product)


def _up_to_240(data):
    size = len(data)
    sums = [size * P64_1, 0]

    def absorb(left, right, key_at):
        pieces = [(_word(data, at), _word(data, at + 8)) for at in (left, right)]
        for side in (0, 1):
            sums[side] += _fold(*pieces[side], key_at + 16 * side)
            sums[side] ^= sum(pieces[1 - side])

    if size <= 128:
        for pair in reversed(range((size + 31) // 32)):
            absorb(16 * pair, size - 16 * pair - 16, 32 * pair)
    else:
        for at in range(0, 128, 32):
            absorb(at, at + 16, at)
        sums[:] = map(_avalanche, sums)
        for at in range(128, size - 31, 32):
            absorb(at, at + 16, at - 125)
        absorb(size - 16, size - 32, 103)
    return -_avalanche(sums[0] * P64_1 + sums[1] * P64_4 + size * P64_2), _avalanche(sum(sums))


def _long(data):
    size = len(data)
    sums = [P32_3, P64_1, P64_2, P64_3, P64_4, P32_2, P64_5, P32_1]

    def absorb(at, key_at):
        for lane in range(8):
            word = _word(data, at + 8 * lane)
            keyed = word ^ _word(SECRET, key_at + 8 * lane)
            sums[lane ^ 1] = (sums[lane ^ 1] + word) & M64
            sums[lane] = (sums[lane] + (keyed >> 32) * (keyed & M32)) & M64

    def merge(start, key_at):
        folds = (_fold(sums[lane], sums[lane + 1], key_at + 8 * lane) for lane in (0, 2, 4, 6))
        return _avalanche(start + sum(folds))

    for piece in range((size - 1) // 64):
        absorb(64 * piece, 8 * (piece % 16))
        if piece % 16 == 15:
            for lane in range(8):
                sums[lane] = (_stir(sums[lane], 47) ^ _word(SECRET, 128 + 8 * lane)) * P32_1 & M64
    absorb(size - 64, 121)
    return merge(~(size * P64_2), 117), merge(size * P64_1, 11)
