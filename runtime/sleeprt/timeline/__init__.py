"""From samples and their time stamps to windows on the 30 s grid."""
