"""What only a run does: its journal, results and notes, and all code for earlier releases."""
