import sysconfig

from setuptools import setup

# One wheel serves every Python from 3.10 on, but for free-threaded builds, which lack that ABI.
STABLE_ABI = {} if sysconfig.get_config_var("Py_GIL_DISABLED") else {"py_limited_api": "cp310"}

setup(cffi_modules=["csrc/build.py:ffi"], options={"bdist_wheel": STABLE_ABI})
