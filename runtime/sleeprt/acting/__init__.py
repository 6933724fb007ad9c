"""Acting on a stage: triggers, cues, and the fast watch that keeps them safe between answers."""
