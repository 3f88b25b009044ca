"""What ``scbf train`` runs. Each module needs the ``rl`` extra, but for ``settings`` and ``report``."""
