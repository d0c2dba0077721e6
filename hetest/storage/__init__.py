"""Findings to a file and back. In: a path. Out: findings that need no rows.

A file's keys are the field names of the dataclasses that it holds, and a test pins them. To change
one, raise VERSION and add a migration. A new field with a default needs neither.
"""

from ._archive import load_findings, save_findings
