from released.names import kept_names, present_names


def test_no_released_key_flag_or_python_name_is_gone():
    assert not kept_names() - present_names()


def test_every_new_name_is_on_record():
    assert not present_names() - kept_names(), "run tools/keep-release"
