"""Findings to a file and back. In: a path. Out: findings that need no rows.

`_schema` is the format. Nothing else in the package fixes a name in a user's file.
"""

from ._archive import load_findings, save_findings
