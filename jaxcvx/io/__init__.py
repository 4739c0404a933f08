"""Readers for the usual files. Each takes plain, gzip, bzip2 or xz text."""

from jaxcvx.io import instances
from jaxcvx.io.instances import *  # noqa: F403
from jaxcvx.io.libsvm import read_libsvm
from jaxcvx.io.mps import read_mps
from jaxcvx.io.sdpa import read_sdpa
from jaxcvx.io.table import read_csv
from jaxcvx.io.text import FileError, Limits

__all__ = ["FileError", "Limits", "read_csv", "read_libsvm", "read_mps", "read_sdpa"]
__all__ += instances.__all__
