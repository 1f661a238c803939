// Two Java monitors in opposite orders, which only the JVM knows of.
import java.util.concurrent.Phaser;

public class Inversion {
    static void start(Object first, Object second, Phaser staged) {
        new Thread(() -> {
            synchronized (first) {
                staged.arriveAndAwaitAdvance();
                synchronized (second) {}
            }
        }).start();
    }

    public static void main(String[] args) {
        Object accounts = new Object(), journal = new Object();
        Phaser staged = new Phaser(3);
        start(accounts, journal, staged);
        start(journal, accounts, staged);
        staged.arriveAndAwaitAdvance();
        System.out.println("READY " + ProcessHandle.current().pid());
    }
}
