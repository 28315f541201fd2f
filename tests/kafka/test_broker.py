import psutil


def test_the_broker_listens_on_this_machine_alone(broker):
    sockets = psutil.Process(broker._process.pid).net_connections()
    assert [each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN] == ["127.0.0.1"] * 2
