"""Starting and stopping processes.

The server imports this package, and every module that it holds makes each fork slower. So nothing is imported here.
"""
