"""Imports every module of the installed package, since most are imported only on first use."""

import pkgutil
from importlib import import_module

import fountain

modules = pkgutil.walk_packages(fountain.__path__, "fountain.")
# The package of the platforms imports the one module that can be loaded here.
names = [module.name for module in modules if ".platforms." not in module.name]
for name in names:
    import_module(name)
print(f"imported {len(names)} modules from {fountain.__path__[0]}")
